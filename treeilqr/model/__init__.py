"""From a user's functions of one node to tapes with exact sparse derivatives."""
