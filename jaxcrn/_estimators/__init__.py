"""One file for each method: which jobs to queue, and how to weigh what they return."""
