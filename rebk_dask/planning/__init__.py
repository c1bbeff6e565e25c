"""Every choice of a solve: the ladder of metrics and when to climb it, blocks and memory."""
