"""The graphical lasso of several groups, with a penalty that ties them together."""
