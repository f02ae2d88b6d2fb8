"""Small budgets under binding noisy limits."""
