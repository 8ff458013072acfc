"""The model in continuous time, and the schemes that step it."""
