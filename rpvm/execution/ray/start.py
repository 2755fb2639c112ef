"""The name by which older cluster files call `rpvm.cluster.start`."""

import runpy

runpy.run_module("rpvm.cluster.start", run_name="__main__")
