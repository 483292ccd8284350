"""Small files of the rarer image formats, built here so that each run has the same bytes."""

import gzip
import struct
import zlib
from functools import partial

import nibabel as nib
import numpy as np
from files.samples import two_blocks
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation

# Oblique, left-handed, and with three sizes of voxel.
OBLIQUE = nib.affines.from_matvec(
    Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix() * [0.8, 1.1, -1.7],
    [12.0, -30.0, 7.0],
)
TO_LPS = np.diag([-1.0, -1, 1, 1])
SEGMENTATION, LABEL_MAP = "1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7"


def write(path, data):
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix == ".gz" else data)
    return path


def save_metaimage(path, body=None, **fields):
    """A field of None is left out."""
    body = two_blocks().tobytes("F") if body is None else body
    header = {
        "ObjectType": "Image",
        "NDims": 3,
        "TransformMatrix": "1 0 0 0 1 0 0 0 1",
        "Offset": "1 2 3",
        "ElementSpacing": "1 1 2",
        "DimSize": "20 10 10",
        "ElementType": "MET_UCHAR",
    } | fields
    name = header.pop("ElementDataFile", path.stem + ".raw" if path.suffix == ".mhd" else "LOCAL")
    lines = [f"{key} = {value}\n" for key, value in header.items() if value is not None]
    text = "".join([*lines, f"ElementDataFile = {name}\n"]).encode()
    if path.suffix == ".mhd":
        path.with_suffix(".raw").write_bytes(body)
    return write(path, text + body * (name == "LOCAL"))


def save_gipl(path, sizes=(20, 10, 10), body=None):
    start = struct.pack(">5H4f", *sizes, 1, 8, 1, 1, 2, 1).ljust(204, b"\0")
    header = (start + struct.pack(">3d", 1, 2, 3)).ljust(252, b"\0") + b"\xef\xff\xe9\xb0"
    return write(path, header + (two_blocks().tobytes("F") if body is None else body))


def save_pair(path, kind=nib.Nifti1Pair):
    nib.save(kind(two_blocks(), OBLIQUE if kind is not nib.AnalyzeImage else np.eye(4)), path)
    return path


def minc_axes(affine, names):
    steps = np.linalg.norm(affine[:3, :3], axis=0) * [1, -1, 1]
    cosines = affine[:3, :3] / steps
    starts = np.linalg.solve(cosines, affine[:3, 3])
    return {
        name: {
            "step": steps[axis],
            "start": starts[axis],
            "direction_cosines": cosines[:, axis],
            "spacing": np.bytes_("regular__"),
        }
        for axis, name in enumerate(names)
    }


def scaled_by_slice(values):
    """Bytes, with the lowest and highest value of each slice, as MINC's tools store an image."""
    low, high = values.min(axis=(1, 2)).astype(float), values.max(axis=(1, 2)).astype(float)
    span = np.maximum(high - low, 1e-9)[:, None, None]
    return np.rint((values - low[:, None, None]) / span * 255).astype(np.uint8), low, high


def save_minc1(path, values=None, affine=OBLIQUE, names=("yspace", "zspace", "xspace")):
    stored, low, high = scaled_by_slice(two_blocks() if values is None else values)
    with netcdf_file(path, "w") as file:
        for (name, fields), size in zip(
            minc_axes(affine, names).items(), stored.shape, strict=True
        ):
            file.createDimension(name, size)
            axis = file.createVariable(name, "i", ())
            axis.data[...] = 0
            for key, value in fields.items():
                setattr(axis, key, bytes(value) if key == "spacing" else value)
        image = file.createVariable("image", "b", names)
        image[:], image.signtype = stored.view("i1"), b"unsigned"
        file.createVariable("image-min", "d", names[:1])[:] = low
        file.createVariable("image-max", "d", names[:1])[:] = high
    return write(path, path.read_bytes())


def save_minc2(path, values=None, affine=OBLIQUE, names=("yspace", "zspace", "xspace")):
    import h5py

    stored, low, high = scaled_by_slice(two_blocks() if values is None else values)
    with h5py.File(path, "w") as file:
        for name, fields in minc_axes(affine, names).items():
            file.create_dataset(f"minc-2.0/dimensions/{name}", data=0).attrs.update(fields)
        group = file.create_group("minc-2.0/image/0")
        image = group.create_dataset("image", data=stored, chunks=(8, 10, 10), compression="gzip")
        image.attrs.update(dimorder=np.bytes_(",".join(names)), valid_range=[0.0, 255.0])
        for name, ends in ("image-min", low), ("image-max", high):
            group.create_dataset(name, data=ends).attrs["dimorder"] = np.bytes_(names[0])
    return path


def item(**fields):
    from pydicom import Dataset

    dataset = Dataset()
    dataset.update(fields)
    return dataset


def segmentation(kind="BINARY", slices=range(3, 6), spacing=2):
    """The segments "left" and "right", of 216 and 288 voxels if it has the slices from 2 to 7."""
    planes = two_blocks().T
    parts = [(1, 1), (2, 53)]
    if kind == "LABELMAP":
        frames = [(None, k, (planes[k] == 1) + 2 * (planes[k] == 53)) for k in slices]
    else:
        frames = [(number, k, planes[k] == label) for number, label in parts for k in slices]
    pixels = np.array([plane for *_, plane in frames], np.uint8)
    pixels *= 255 if kind == "FRACTIONAL" else 1
    groups = [
        item(PlanePositionSequence=[item(ImagePositionPatient=[1, 2, 3 + 2 * k])])
        for _, k, _ in frames
    ]
    for group, (number, *_) in zip(groups, frames, strict=True):
        if number:
            group.SegmentIdentificationSequence = [item(ReferencedSegmentNumber=number)]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[1, 1], SpacingBetweenSlices=spacing)],
    )
    bits = 1 if kind == "BINARY" else 8
    return item(
        SOPClassUID=LABEL_MAP if kind == "LABELMAP" else SEGMENTATION,
        SOPInstanceUID="1.2.3",
        SegmentationType=kind,
        MaximumFractionalValue=255,
        SegmentSequence=[
            item(SegmentNumber=1, SegmentLabel="left"),
            item(SegmentNumber=2, SegmentLabel="right"),
        ],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=groups,
        NumberOfFrames=len(frames),
        Rows=10,
        Columns=20,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        PixelRepresentation=0,
        BitsAllocated=bits,
        BitsStored=bits,
        HighBit=bits - 1,
        PixelData=(np.packbits(pixels, bitorder="little") if bits == 1 else pixels).tobytes(),
    )


def save_dicom(path, dataset=None, syntax="ExplicitVRLittleEndian"):
    from pydicom import dataset as datasets
    from pydicom import uid

    dataset = segmentation() if dataset is None else dataset
    dataset.file_meta = datasets.FileMetaDataset()
    is_rle = syntax == "RLELossless"
    dataset.file_meta.TransferSyntaxUID = (
        uid.ExplicitVRLittleEndian if is_rle else getattr(uid, syntax)
    )
    if is_rle:
        dataset.compress(uid.RLELossless, generate_instance_uid=False)
    dataset.save_as(path, enforce_file_format=True)
    return path


IMAGE_MAKERS = {
    "a.mha": save_metaimage,
    "zlib.mha": lambda path: save_metaimage(
        path, zlib.compress(two_blocks().tobytes("F")), CompressedData=True
    ),
    "a.mhd": save_metaimage,
    "a.gipl": save_gipl,
    "a.gipl.gz": save_gipl,
    "a.hdr": save_pair,
    "b.img.gz": save_pair,
    "analyze.hdr": partial(save_pair, kind=nib.AnalyzeImage),
    "one.mnc": save_minc1,
    "one.mnc.gz": save_minc1,
    "two.mnc": save_minc2,
    "a.dcm": save_dicom,
    "rle.dcm": lambda path: save_dicom(path, segmentation("LABELMAP"), "RLELossless"),
    "deflated.dcm": lambda path: save_dicom(
        path, segmentation("FRACTIONAL"), "DeflatedExplicitVRLittleEndian"
    ),
}
