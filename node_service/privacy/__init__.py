"""What a site lets out: its policy, the counts that the policy is checked on, and its records."""
