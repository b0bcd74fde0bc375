"""The daemon: asyncio and Linux around one router."""
