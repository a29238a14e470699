"""Records in; HTML, plain text and charts out. Nothing here computes a statistic."""
