name: double_q:DoubleQ
first_share: 0.5
