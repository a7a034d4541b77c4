"""What the library adds to JAX: pytrees, loops, meshes, snapshots and compilation."""
