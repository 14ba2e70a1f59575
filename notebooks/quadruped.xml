<mujoco model="quadruped">
  <!-- About the size of a small dog: 10 kg, with three position servos in each leg. -->
  <compiler angle="radian"/>
  <option timestep="0.001" cone="elliptic"/>
  <default>
    <geom contype="0" conaffinity="0" rgba="0.35 0.55 0.8 1"/>
    <joint axis="0 1 0" armature="0.01" damping="0.1"/>
    <position kp="40" kv="1" forcerange="-20 20"/>
    <default class="roll"><joint axis="1 0 0" range="-0.6 0.6"/></default>
    <default class="hip"><joint range="-1 2.5"/></default>
    <default class="knee"><joint range="-2.7 -0.3"/></default>
    <default class="limb"><geom type="capsule" fromto="0 0 0 0 0 -0.2" size="0.018" mass="0.35"/></default>
    <default class="foot"><geom pos="0 0 -0.2" size="0.025" mass="0.05" contype="1" rgba="0.9 0.6 0 1"/></default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1" conaffinity="1"/>
    <body name="trunk" pos="0 0 0.45">
      <freejoint name="trunk"/>
      <geom type="box" size="0.22 0.07 0.04" mass="7" rgba="0.8 0.8 0.8 1"/>
      <body pos="0.18 0.1 0">
        <joint name="FL_roll" class="roll"/>
        <joint name="FL_hip" class="hip"/>
        <geom class="limb"/>
        <body pos="0 0 -0.2">
          <joint name="FL_knee" class="knee"/>
          <geom class="limb"/>
          <geom name="FL" class="foot"/>
        </body>
      </body>
      <body pos="0.18 -0.1 0">
        <joint name="FR_roll" class="roll"/>
        <joint name="FR_hip" class="hip"/>
        <geom class="limb"/>
        <body pos="0 0 -0.2">
          <joint name="FR_knee" class="knee"/>
          <geom class="limb"/>
          <geom name="FR" class="foot"/>
        </body>
      </body>
      <body pos="-0.18 0.1 0">
        <joint name="RL_roll" class="roll"/>
        <joint name="RL_hip" class="hip"/>
        <geom class="limb"/>
        <body pos="0 0 -0.2">
          <joint name="RL_knee" class="knee"/>
          <geom class="limb"/>
          <geom name="RL" class="foot"/>
        </body>
      </body>
      <body pos="-0.18 -0.1 0">
        <joint name="RR_roll" class="roll"/>
        <joint name="RR_hip" class="hip"/>
        <geom class="limb"/>
        <body pos="0 0 -0.2">
          <joint name="RR_knee" class="knee"/>
          <geom class="limb"/>
          <geom name="RR" class="foot"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="FL_roll"/><position joint="FL_hip"/><position joint="FL_knee"/>
    <position joint="FR_roll"/><position joint="FR_hip"/><position joint="FR_knee"/>
    <position joint="RL_roll"/><position joint="RL_hip"/><position joint="RL_knee"/>
    <position joint="RR_roll"/><position joint="RR_hip"/><position joint="RR_knee"/>
  </actuator>
</mujoco>
