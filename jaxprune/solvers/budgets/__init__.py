"""Budgets on expected costs, by pricing them into the rewards (Walraven & Spaan, JAIR 2018)."""
