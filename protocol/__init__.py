"""What crosses a wire: the job description, the messages and their encoding."""
