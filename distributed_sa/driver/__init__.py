"""Takes runs from their start to their result, whatever the method and wherever its calls are made."""
