"""Migrations: they turn what an earlier release saved into today's format, as it loads."""
