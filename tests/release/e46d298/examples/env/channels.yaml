name: channel_choice:Channels
channels: 3
collision_cost: 5.0
