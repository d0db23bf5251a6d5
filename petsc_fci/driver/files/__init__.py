"""Readers and writers. Each imports its optional library only when it is called."""
