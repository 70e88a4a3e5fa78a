name: double_q
