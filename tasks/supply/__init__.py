"""Drug supply: for a plan (`planned`), and for a running study (`stock` and `running`)."""
