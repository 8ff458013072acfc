"""The bodies that the loop's rules derive from a traced one."""
