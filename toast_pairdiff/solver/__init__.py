"""The generalized least-squares solver: arrays and a communicator in, maps out."""
