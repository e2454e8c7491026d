"""The graphical lasso with latent variables: a sparse matrix less one of low rank."""
