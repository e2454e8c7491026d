"""Series of brain images, read with nibabel. Each voxel or vertex is a variable."""
