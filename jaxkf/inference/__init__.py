"""The one scan, and the verbs built on it."""
