"""The rule that acts on the top K, and one file for each way to score the arms."""
