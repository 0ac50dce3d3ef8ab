"""The master equation on a finite set of states."""
