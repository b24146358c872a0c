"""What a detector may look at: the Rake's samples with their collisions, the chips, and the graph of bits."""
