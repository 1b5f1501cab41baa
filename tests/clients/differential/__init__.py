"""A seeded, synthetic workload sent to two servers, whose answers must agree."""
