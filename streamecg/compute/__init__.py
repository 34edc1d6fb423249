"""Compiled building blocks: the kernel decorator, the ring buffer and small networks."""
