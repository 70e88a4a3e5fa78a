"""What happens in coordinated states: the belief filter, the leader's protocol and the count of messages."""
