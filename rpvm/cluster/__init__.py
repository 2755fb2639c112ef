"""Where tasks run: in this process, in a child, or on Ray. Nothing else imports Ray."""
