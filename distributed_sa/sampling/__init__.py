"""Streams, batches and mergeable moments: what is drawn, whoever draws it."""
