"""`python -m rpvm`."""

from rpvm.cli import main

main()
