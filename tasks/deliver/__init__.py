"""Mail: composed once, kept in the outbox, and sent over SMTP."""
