# Each rule by its stable id, with what it finds under its severity. An error breaks the standard. A warning is legal, but
# implausible or known to break a named program. A note is worth knowing, and never fails a check.

file.format:
  error: The input is not ISMRMRD version 1
  source: MRD file format
  mend: Write HDF5 with a group of xml and data, or a message stream
file.damaged:
  error: The HDF5 file cannot be read to its end
  source: MRD file format
  mend: Copy it again, or close it properly after writing
file.no-header:
  error: Raw data come without an XML header
  source: MRD file format
  mend: Write it to the xml dataset of the group
file.images-alone:
  note: Images come without an XML header, as Gadgetron's client saves them
  source: MRD file format
  mend: Add the header if readers need the protocol
file.group:
  note: The group is not called dataset, so most programs must be told its name
  source: MRD file format
  mend: Call it dataset
file.type:
  error: A dataset lacks a field of the standard's record, or has it in another type
  source: MRD file format
  mend: Use the record types of the ismrmrd library
file.padding:
  warning: Headers are padded or in another order, so readers that go by offset misread them
  source: the ismrmrd Python package, which fails
  mend: Pack the record; convert --repair does
file.lengths:
  error: The headers, pixels and attributes of a series differ in number, shape or type
  source: MRD file format
  mend: Append to all three for every image
file.empty:
  warning: There are neither readouts nor images
  source: Gadgetron, which then returns nothing
  mend: Check that the writer was given its data

stream.framing:
  error: A message has an unknown id or an impossible length, or is cut short
  source: MRD messages
  mend: Check the length of the message before it
stream.no-close:
  error: The stream ends without a close message
  source: MRD session protocol
  mend: End with message 4
stream.after-close:
  error: Bytes follow the close message
  source: MRD session protocol
  mend: Send nothing after message 4
stream.order:
  error: Messages are not in the order config, header, data
  source: MRD session protocol
  mend: Send one config, then one header, then data
stream.no-config:
  error: A client sent no config
  source: MRD session protocol
  mend: Start with message 1 or 2
stream.time-order:
  error: Data of one type are sent out of the order of their time stamps
  source: MRD session protocol
  mend: Send them as they were acquired

header.xml:
  error: The header is not well-formed in the encoding that it declares
  source: XML 1.0
  mend: Escape & and <, and write UTF-8
header.nul:
  warning: The header ends with a NUL
  source: the ismrmrd Python package, which fails
  mend: Leave the NUL out
header.namespace:
  error: An element is not in the ISMRMRD namespace
  source: ismrmrd.xsd
  mend: Give the root xmlns=http://www.ismrm.org/ISMRMRD
header.unknown:
  error: An element, attribute or text has no place there
  source: ismrmrd.xsd
  mend: Remove it, or make it a user parameter
header.missing:
  error: A required element is missing
  source: ismrmrd.xsd
  mend: Add it
header.repeated:
  error: An element occurs more often than it may
  source: ismrmrd.xsd
  mend: Keep one
header.order:
  error: Elements are out of the schema's order
  source: ismrmrd.xsd
  mend: Reorder them; convert --repair does
header.value:
  error: A value is not of its type, or not one of its choices
  source: ismrmrd.xsd
  mend: Correct the value
header.schema:
  error: The header fails full XSD validation
  source: the file given with --schema
  mend: See the validator's message
header.limits:
  error: A limit's minimum is above its maximum
  source: ismrmrd.xsd, limitType
  mend: Give the counter's inclusive range
header.centre:
  warning: The centre of a line counter is outside its limits
  source: Gadgetron, which places lines by it
  mend: Give the counter's value at k = 0
header.matrix:
  warning: A matrix size is zero, or smaller than the limits of its lines
  source: Gadgetron, which fails
  mend: Make encodedSpace hold every line
header.coverage:
  note: The lines span only part of the encoded matrix
  source: Gadgetron, which fills with zeros
  mend: None, if resolution is reduced or Fourier partial
header.field-of-view:
  warning: A field of view is under 1 mm or over 5 m, or larger than was encoded
  source: ismrmrd.xsd, which says mm
  mend: Give millimetres, with oversampling in encodedSpace
header.frequency:
  warning: The proton frequency or the field is implausible, or they disagree
  source: ismrmrd.xsd, which says Hz and T
  mend: Give hertz and tesla
header.timing:
  warning: TR is under 0.5 ms or over 100 s, or a TE is negative or over 10 s
  source: Gadgetron and FIRE, which read ms
  mend: Give milliseconds
header.dependency:
  note: The header cites a measurement that is not in this input
  source: Gadgetron, which looks it up in its store
  mend: Send that measurement first
header.spatial-sign:
  note: Siemens data run the other way in space, so a plain inverse transform turns the image by 180° in the patient
  source: Gadgetron and FIRE's simplefft, which do not turn it back
  mend: None; readers must mirror each encoded axis, and keep the sign of frequency
header.epi-as-cartesian:
  note: The scan is EPI, but its trajectory is called cartesian
  source: the default stylesheet of siemens_to_ismrmrd
  mend: Call it epi, as the EPI stylesheet does; readers must regrid the ramps and turn reversed lines
header.epi-description:
  note: EPI without a stored trajectory lacks numSamples, dwellTime, numberOfNavigators or etl
  source: Gadgetron's EPI gadgets, which fail
  mend: Give them in a trajectoryDescription called ConventionalEPI
header.multiband:
  note: Each readout holds several slices
  source: readers that ignore multiband, which show them on top of each other
  mend: None; readers must separate the slices, or refuse

readout.version:
  warning: The version is not 1
  source: MRD raw data, which says 1
  mend: Set it to 1
readout.size:
  error: The samples or the trajectory are not as many as the header says
  source: MRD raw data
  mend: Store channels × samples complex values, and samples × dimensions reals
readout.empty:
  warning: A readout has no samples, or a single one where an image needs more
  source: Gadgetron and FIRE, which fail
  mend: Leave it out
readout.channels:
  error: More channels are active than available, or the mask counts otherwise
  source: MRD raw data
  mend: Make the three agree; a mask of zero is allowed
readout.receivers:
  warning: Imaging readouts change their number of channels, or have more than receiverChannels
  source: Gadgetron's noise adjustment, which fails
  mend: Keep one set of channels
readout.encoding-space:
  error: encoding_space_ref names no encoding of the header
  source: MRD raw data
  mend: Count from 0
readout.counter:
  error: A counter is outside its limits
  source: ismrmrd.xsd, encodingLimits
  mend: Widen the limits, which are inclusive
readout.segment:
  note: The segment counter of a Siemens or EPI scan is outside its limits
  source: siemens_to_ismrmrd, whose limit overlooks that it counts echoes or their direction
  mend: Widen the limit; readers must not size a buffer by it
readout.centre-line:
  note: The line or partition at k = 0 is in idx.user[5] or [6], and the header's centre is another
  source: siemens_to_ismrmrd, which writes half the nominal matrix
  mend: Correct the header; else readers must take it from idx.user, or partial Fourier goes wrong
readout.user-counters:
  note: Some images differ only in idx.user[0] to [4]
  source: siemens_to_ismrmrd, which puts Ida to Ide there; most readers overwrite or average them
  mend: Count them in contrast or set
readout.centre:
  error: center_sample is beyond the samples
  source: MRD raw data
  mend: Count from 0, including discarded samples
readout.discard:
  error: Every sample is discarded
  source: MRD raw data
  mend: Count the samples to drop at each end
readout.dwell:
  warning: sample_time_us is zero, or outside 0.05 µs to 10 ms
  source: Gadgetron's noise adjustment, which divides by it
  mend: Give microseconds
readout.noise-dwell:
  note: Noise is sampled at another dwell time than the image
  source: Gadgetron, which rescales
  mend: None; whitening must allow for it
readout.in-scan-noise:
  note: Siemens noise claims the image's dwell time, though the scanner samples it at one of its own
  source: siemens_to_ismrmrd, which gives it 7680 µs over its samples
  mend: Write that, or whitening gives a wrong scale of SNR
readout.correction-echo:
  note: Phase-correction echoes are flagged as navigators too
  source: siemens_to_ismrmrd, which gives those of EPI flags 23, 24 and 28
  mend: None; readers must test flag 24 first, or the ghost stays
readout.low-gain:
  note: Imaging lines are flagged as a surface coil correction scan
  source: siemens_to_ismrmrd, which gives flag 29 to lines taken at low gain (RawDataCorrection)
  mend: Readers must keep and rescale them; mrdnode convert does so from the .dat file, which has the factors
readout.ungated:
  note: physiology_time_stamp has run for 8000 ticks (20 s) or more, so it is no time since a heartbeat
  source: Siemens scanners, where it runs on without a trigger
  mend: None; readers must not gate by it, or export it as a trigger time
readout.flags:
  warning: A flag is undefined, or contradicts another
  source: MRD raw data, which defines none such
  mend: Flag n is bit n − 1
readout.compressed:
  error: A stored readout is flagged as compressed
  source: MRD file format
  mend: Clear flags 53 to 56
readout.no-flags:
  warning: No readout has any flag
  source: FIRE, which waits for flag 8
  mend: Flag the last readout of each slice, and of the measurement
readout.after-last:
  warning: Imaging readouts follow the one that is flagged as last in the measurement
  source: MRD raw data
  mend: Set flag 25 once
readout.reference-only:
  note: Some lines are for calibration only
  source: FIRE's examples, which take them for image lines
  mend: None; readers must heed flag 20
readout.not-finite:
  error: A sample, trajectory point or position is NaN or infinite
  source: MRD raw data
  mend: Find where the writer divides by zero
readout.no-trajectory:
  warning: A non-Cartesian readout has no trajectory, and the header does not describe one
  source: every program without the sequence
  mend: Store it with each readout
readout.trajectory-range:
  warning: The trajectory goes beyond ±0.5, or stays far inside it
  source: Gadgetron, which expects ±0.5
  mend: Divide cycles per field of view by the matrix
readout.trajectory-columns:
  warning: The trajectory has not as many columns as the image has dimensions
  source: Gadgetron, which reads a third as density
  mend: Store kx and ky, and kz only in 3D
readout.trajectory-lines:
  warning: A Cartesian scan's trajectory disagrees with its line counters or center_sample
  source: programs that prefer the trajectory
  mend: Correct it, or leave it out
readout.no-directions:
  warning: The direction vectors are zero
  source: FIRE's DICOM export, which fails
  mend: Give unit vectors in patient coordinates
readout.directions:
  error: The direction vectors are not perpendicular unit vectors
  source: MRD raw data
  mend: Store direction cosines
readout.time-order:
  warning: Time stamps in a file go backwards, other than at midnight
  source: Gadgetron's client, which merges waveforms by time
  mend: Store readouts as they were acquired
readout.line-order:
  note: Cartesian lines come in no steady order
  source: FIRE's simplefft, which stacks lines as they come
  mend: None; readers must place them by their counters
readout.repeated-line:
  warning: A Cartesian line comes twice with the same counters
  source: Gadgetron, which keeps only the last
  mend: Count repeats in average or repetition
readout.missing-lines:
  warning: A Cartesian image lacks lines that no declared acceleration explains
  source: every program, which shows ghosts
  mend: Declare parallelImaging, or find the lost readouts
readout.missing-images:
  warning: A counter never reaches its declared maximum
  source: Gadgetron, which waits for them
  mend: Limits are inclusive; was the scan cut short?

waveform.size:
  error: The values are not as many as the header says
  source: MRD waveform data
  mend: Store channels × samples of uint32
waveform.empty:
  warning: A waveform has no samples, or no positive sample_time_us
  source: Gadgetron's ECG handling
  mend: Leave it out, or give microseconds
waveform.id:
  warning: The id is reserved
  source: MRD waveform data, which reserves 5 to 1023
  mend: Use 0 to 4, or 1024 and up
waveform.time-order:
  warning: Time stamps in a file go backwards for one id
  source: Gadgetron's client, which merges by time
  mend: Store waveforms as they were acquired

image.type:
  error: image_type is undefined, or contradicts the type of the pixels
  source: MRD image data
  mend: Use 1 to 6, and 5 for complex pixels
image.no-type:
  warning: image_type is zero
  source: Gadgetron's FloatToUShort, which fails
  mend: Set 1 for a magnitude
image.empty:
  warning: An image has no pixels or no field of view
  source: both clients, which fail
  mend: Give the matrix, and millimetres
image.not-finite:
  error: A pixel or the position is NaN or infinite
  source: MRD image data
  mend: Find where the reconstruction divides by zero
image.no-directions:
  warning: The direction vectors are zero
  source: FIRE's DICOM export, which fails
  mend: Copy them from a readout
image.directions:
  error: The direction vectors are not perpendicular unit vectors
  source: MRD image data
  mend: Copy them from a readout
image.series:
  warning: A series changes its shape or type
  source: both clients, which abort or cast
  mend: Start a new series
image.meta:
  error: The meta attributes are not ismrmrdMeta XML
  source: MRD image data
  mend: Write meta elements, each with a name and values
image.meta-value:
  error: A standard attribute is not the number or numbers that it should be
  source: MRD image data
  mend: Correct its values

server.timeout:
  error: The server neither finished nor hung up within the time limit
  source: MRD session protocol
  mend: Send a close after the client's
server.no-close:
  error: The server hung up without a close message
  source: MRD session protocol
  mend: End with message 4, after errors too
server.no-image:
  warning: A valid scan got no image
  source: scanners, which then show nothing
  mend: See the server's text; -c names another config
server.refused:
  note: The server declined an optional kind of request, in good order
  source: MRD session protocol
  mend: None
server.message:
  warning: The server sent a header, readouts or waveforms
  source: Gadgetron's client, which aborts
  mend: Send only images and text
server.counters:
  error: The images' slices and repetitions are not those of the scan
  source: MRD image data
  mend: Copy the counters from a readout
server.geometry:
  error: An image's position, plane or field of view is not that of the scan
  source: MRD image data
  mend: Copy them from a readout and reconSpace
server.orientation:
  error: The object is not where the image's geometry says
  source: MRD image data
  mend: Store x fastest, along read_dir, from an inverse transform
