"""The geometric kernel: what share of each voxel lands in each other one, and how surely.

docs/geometric.md gives the argument, and comments here name its steps. One grid is *walked* voxel
by voxel and mapped into the other, where it is *cut*: a push walks the source, a pull the target.
"""
