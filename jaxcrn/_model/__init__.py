"""Networks, reactions and events: immutable, and checked when built."""
