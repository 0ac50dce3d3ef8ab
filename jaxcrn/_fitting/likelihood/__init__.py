"""The likelihood of measured cells, from the finite state projection of the master equation."""
