"""Speed and memory. `suite` is for asv, and `compare` runs us beside the peers."""
