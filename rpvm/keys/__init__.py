"""Which table each key belongs to, and what to tell a user who writes an unknown one."""
