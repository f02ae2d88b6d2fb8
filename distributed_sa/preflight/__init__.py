"""What can be learnt about a problem with a few calls, before a long run."""
