"""A call's keywords as one record, and its input resolved into a job."""
