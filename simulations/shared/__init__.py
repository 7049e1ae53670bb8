"""What the scripts share: populations with a known truth, the reference folder, and timing."""
