"""Folders on a disk or in an object store, and the claim of their one writer."""
