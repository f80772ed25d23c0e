"""The lag G and the errors' filter F, each a weighted sum of known matrices."""
