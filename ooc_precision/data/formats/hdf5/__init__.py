"""HDF5 input. It is read with h5py, because PyTables would unpickle a foreign file's attributes.

All but `reader` run in a child process, so they import nothing slow.
"""
