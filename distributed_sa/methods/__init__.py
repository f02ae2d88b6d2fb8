"""The methods: state in, state out. They know nothing of Ray, files or terminals."""
