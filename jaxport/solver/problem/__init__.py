"""Cells as mixed-integer QPs, and what a plan costs in one."""
