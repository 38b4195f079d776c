"""These modules integrate a kernel, and compress the past into exponential modes."""
