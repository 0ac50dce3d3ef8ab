"""What estimators are built from: the problem, the two halves of a method, and statistics."""
