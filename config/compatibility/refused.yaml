# Gadgetron's stock configs that do not run, by the reason that a client hears.

there is no binning of real-time cines with motion correction: [CMR_2DT_RTCine_KspaceBinning*.xml]
there is no motion correction: [MOLLI_T1_Moco*.xml, "?pureg_cartesian_averaging.xml"]
there are no neural networks: [Generic_Cartesian_Grappa_AI.xml, CMR_*LAX_AI.xml]
there are no external gadgets:
  - external_example.xml
  - external_connect_example.xml
  - external_julia_*.xml
  - external_matlab_*.xml
  - external_python_*.xml
  - python_*.xml
  - pseudoreplica.xml
  - Generic_Cartesian_Grappa_RealTimeCine_Python.xml
  - BART_Recon*.xml
a device's channels are not kept apart: [grappa_device*.xml]
Gadgetron itself has dropped GtPlus; use Generic_Cartesian_Grappa_EPI.xml: [epi_gtplus_grappa.xml]
its GPU solvers have no equivalent; try cg-sense:
  - "*_radial_mode*.xml"
  - generic_gpu*.xml
  - spiral_*.xml
  - spirit.xml
  - deblurring_recon_acctrig.xml
  - CMRT*.xml
  - FS-CSI.xml
  - NFFT2D.xml
