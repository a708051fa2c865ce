"""Registers one point cloud to another, such as a drone survey to LiDAR."""
