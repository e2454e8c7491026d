"""Signs that a graph would be optimal, but for the wrong matrix. Each comes with its remedy."""
