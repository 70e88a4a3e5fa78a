name: queue_control:Queue
length: 10
arrival: 0.4
sending_cost: 2.0
