"""Every kind of problem in one table, beside the stored figures of the release."""
