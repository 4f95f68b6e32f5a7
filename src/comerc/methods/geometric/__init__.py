"""The geometric method: shares by cutting solids, and a proved bound in every voxel."""
