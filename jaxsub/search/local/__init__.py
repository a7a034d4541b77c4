"""The local searches that the stages of `maximize` use."""
