"""Ray's command line for a node with a given address: ray_start.py ADDRESS ARGUMENT..."""

import sys

from ray._private import ray_constants, services

address = sys.argv.pop(1)
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda *_, **__: address

from ray.scripts.scripts import main  # noqa: E402

main()
