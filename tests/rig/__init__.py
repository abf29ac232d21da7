"""What tests in several folders build on. No test module imports another."""
